"""The options of a Kohn-Sham run. Importing them loads neither NumPy nor MPI."""
