"""The HTTP service behind `gnce serve`.

`app` has the routes, `messages` their JSON schemas, and `explanations` and `page` what a browser is shown. `server`
runs them on a socket, behind the checks that every request passes. `live_model` follows the work directory's live
model, and `gateway` is the route /sparql.
"""
