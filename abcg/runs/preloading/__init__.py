"""Pay for a build's imports once, and not in each of its jobs.

Importing NumPy, xarray, SciPy and Matplotlib takes longer than most jobs do. So a build starts one
Python that only imports them (`server.py`), and each job or study is a fork of that Python, which
takes on the job's arguments, environment, folder and streams (`client.py`). The server itself runs
no job and no user's code, so every fork is as fresh as a new process.

It serves only the processes of the user and the session that started it, on Linux. Anywhere else,
as in a job of a batch queue, a command simply starts as a new process.
"""
