"""A whole column at a time as labels, numbers or times."""
