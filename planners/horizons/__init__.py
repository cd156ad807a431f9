"""From a backup to values: one solver for each kind of horizon."""
