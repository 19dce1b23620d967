name: vimco
