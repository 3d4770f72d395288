"""Values as people and clients write them: names, last days, and request bodies."""
