"""The paper's sweep beside its peers, and how a sweep scales."""
