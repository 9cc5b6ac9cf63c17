"""File formats: tables read as people save them, and results written out."""
