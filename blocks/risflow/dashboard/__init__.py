"""`risflow dashboard`: a live page of a published stream. Only `page`, `plots` and `server` need Bokeh."""
