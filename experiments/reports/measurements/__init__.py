"""What `smdp simulate`, `compare`, `bench`, `report` and `speed` show of what they measured."""
