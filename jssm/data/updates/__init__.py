"""Further tables for series that have been read: new rows, revisions and future regressors."""
