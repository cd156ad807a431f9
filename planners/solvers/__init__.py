"""The planners that users call, each of which gives a plan or a viewing order."""
