name: sga
