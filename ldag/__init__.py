"""LDA+Gutzwiller."""
