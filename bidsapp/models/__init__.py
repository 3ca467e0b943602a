"""The parcellation methods: a registry, one fit loop, and a folder for each family."""
