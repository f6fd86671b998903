"""Files in and out. `read` opens a table or a cube as people really save them."""
