"""What a prediction needs for hidden states, and for derived nodes with a value for each row.

A state at a new row follows from all that went before it. So the rows to be predicted are first put
among the fitted rows of their groups, and the whole series are drawn.

series     the rows of a prediction, checked with the help of the next three; read it first
history    the two tables as one, in which no response counts twice
fitted     whether that table has the series that the run was fitted to
steps      whether the new rows leave the states' steps as they were fitted
drawing    the states, the derived values and the data, by row
"""
