# Matches a shop's orders with their payments, reports the orders that are still unpaid after 15 minutes, and adds up
# each day's revenue by product.
version: 1
name: orders

params:
  orders_topic: orders
  payments_topic: payments
  wait: 15m
  delay: 1m
  # An order is called unpaid only once `payments` has moved past its wait, or has been empty for this long.
  idle_after: never

sources:
  orders:
    kafka:
      topic: ${orders_topic}
    sample: ../examples/orders/orders.jsonl
    fields:
      id: {type: integer, required: true}
      customer: text
      cents: integer
      placed_at: time
      items: {type: json, optional: true}
    time:
      field: placed_at
      delay: ${delay}
      idle_after: ${idle_after}

  payments:
    kafka:
      topic: ${payments_topic}
    sample: ../examples/orders/payments.jsonl
    fields:
      order_id: integer
      method: text
      paid_at: time
    time:
      field: paid_at
      delay: ${delay}
      idle_after: ${idle_after}

steps:
  with_payment:
    from: orders
    join:
      with: payments
      on: {id: order_id}
      after: ${wait}
      fields: {method: method, paid_at: paid_at}

  without_payment:
    from: orders
    join:
      with: payments
      on: {id: order_id}
      after: ${wait}
      kind: anti

  line_items:
    from: orders
    explode:
      column: items
      fields:
        sku: {type: text, required: true}
        qty: {type: integer, required: true}
        price: {type: decimal, scale: 2, required: true}

  by_product:
    from: line_items
    window:
      size: 1d
      key: [sku]
      plugin: aggregate
      settings:
        columns:
          units: sum(qty)
          revenue: sum(price * qty)
          buyers: count(distinct customer)

sinks:
  paid:
    from: with_payment
    columns: [id, customer, cents, placed_at, method, paid_at]
    console:

  unpaid:
    from: without_payment
    columns: [id, customer, cents, placed_at]
    console:

  revenue:
    from: by_product
    console:
