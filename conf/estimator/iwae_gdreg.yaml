name: iwae_gdreg
