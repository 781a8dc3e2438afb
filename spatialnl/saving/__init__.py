"""Values as plain built-ins, and the user's own objects by their code."""
