"""Engines advance a model and its proposal by optimiser steps."""
