"""The paper's figures, table and theorems, through the public API."""
