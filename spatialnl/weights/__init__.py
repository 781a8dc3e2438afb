"""Any W to one checked sparse matrix, matched to the rows; neighbour builders."""
