"""The reproduction of Clarté, Robert, Ryder and Stoehr (2021): experiments, tables, figures."""
