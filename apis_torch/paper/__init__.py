"""The method as Ruiz and Kappen published it."""
