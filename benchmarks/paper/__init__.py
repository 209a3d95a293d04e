"""The experiments of Ruiz and Kappen (2017), with the default method added to each."""
