"""What a reader sees: the report (``page.py``), and a build's last lines (``closing.py``)."""
