"""The file from which a Kohn-Sham run goes on."""
