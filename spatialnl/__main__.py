"""``python -m spatialnl`` runs the demo."""

from spatialnl.demo import main

if __name__ == "__main__":
    main()
