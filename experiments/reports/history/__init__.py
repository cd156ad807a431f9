"""What `smdp offers` shows and writes."""
