"""What can be compared between people who share an atlas: a file and a row for each."""
