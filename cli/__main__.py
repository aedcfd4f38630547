import sys


def run() -> None:
    try:
        from .main import main
    except KeyboardInterrupt:  # While it loads, `main` cannot answer Ctrl-C itself.
        sys.exit(130)
    main()


if __name__ == "__main__":
    run()
