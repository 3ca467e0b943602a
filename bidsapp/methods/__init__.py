"""The parcellation methods: a likelihood, a prior, a sampler and defaults for each."""
