"""How each built-in head is trained, and measured on data that it has not seen."""
