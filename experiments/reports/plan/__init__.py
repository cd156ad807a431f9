"""What `smdp solve`, `explain`, `paper` and `play` show of the plan for a model."""
