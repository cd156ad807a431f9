"""What `smdp solve` and `smdp explain` show of a network of resources."""
