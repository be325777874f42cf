"""Barnes's and Cressman's analyses."""
