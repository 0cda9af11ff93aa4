"""`simulate` and `sweep`, which bring a job, its workers and its store together."""
