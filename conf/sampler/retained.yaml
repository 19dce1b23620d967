name: retained
