"""The paper's three methods: factorise the tensor, then read the paths from its factors."""
