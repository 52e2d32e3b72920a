"""Pay for a build's imports once, and not in each of its jobs.

Importing NumPy, xarray, SciPy and Matplotlib takes longer than most jobs do. So a build starts one
Python that only imports them (`server.py`), and each job or study is a fork of that Python, which
takes on the job's arguments, environment, folder and streams (`client.py`). The server itself runs
no job and no user's code, so nothing passes from one fork to another. But a library that reads an
environment variable as it loads has read the server's, and not the job's.

It serves only the processes of the user and the session that started it, on Linux. Anywhere else,
as in a job of a batch queue, a command simply starts as a new process.
"""
