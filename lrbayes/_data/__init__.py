"""The user's table, the kinds of its columns, and their maps to the latent scale."""
