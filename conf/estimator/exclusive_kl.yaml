name: exclusive_kl
