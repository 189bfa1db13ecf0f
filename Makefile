.PHONY: test lint plugins dist

test:
	scripts/test

lint:
	scripts/setup
	scripts/lint

plugins:
	scripts/build-plugins

dist:
	scripts/dist
