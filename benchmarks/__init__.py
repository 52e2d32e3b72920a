"""Speed, memory and accuracy of abcg. Run `make bench`; docs/performance.md has the methods."""
