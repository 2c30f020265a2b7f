"""From a dataframe to series: the roles of its columns, its layout, and its regressors."""
