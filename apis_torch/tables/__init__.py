"""Tables as people save them: files and data frames in, plain arrays out."""
