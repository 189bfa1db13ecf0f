.PHONY: test lint plugins

test:
	scripts/test

lint:
	scripts/setup
	scripts/lint

plugins:
	scripts/build-plugins
