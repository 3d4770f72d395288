"""What FarmCalendar's rules and the policies share: the interface, the judge, and held requests and replies."""
