"""From a backup to values and a plan, for each kind of horizon."""
