name: iwae_stl
