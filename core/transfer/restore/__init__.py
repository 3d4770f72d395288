"""What a restore does besides loading the backup."""
