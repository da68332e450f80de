"""Other estimators, behind the interface of gnce's own."""
