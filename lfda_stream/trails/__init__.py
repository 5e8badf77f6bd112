"""The Trail record, and what is done with one: measure, vet, link, classify, write tables."""
