name: rws
