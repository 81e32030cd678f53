"""Credit that a traced loss of each row cannot give: through the last layer, and of a penalty."""
