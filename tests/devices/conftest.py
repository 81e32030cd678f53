# Importing them registers the stand-in, which must not happen in a process that uses a real GPU.
collect_ignore = ["standin.py", "on_the_standin.py"]
