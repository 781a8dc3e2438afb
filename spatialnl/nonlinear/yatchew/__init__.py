"""YatchewSAR, after Debarsy and Verardi."""
