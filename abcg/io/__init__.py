"""What abcg reads and writes. Start with `loading` for input, and with `store` for output.

tables/, encodings       a user's data file, as groups or as a frame
loading                  a model, from the name that a user types
preparation, new_rows    new rows, prepared as the model's function prepared the fitted ones
reference_tables         a reference table, from the files that `table_files` finds
simulated                `simulate_table`, and the file that it streams to
store, names             a run, to and from NetCDF
transport                settings, to and from the JSON that carries them to a job
download, transfer       the data of the paper or of a study, by pinned address and checksum
files                    the one way to write a file, which leaves it whole or absent
"""
