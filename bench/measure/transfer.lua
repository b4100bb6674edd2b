-- The transfer workload for Tarantool.
--   transfer.lua PORT ACCOUNTS                     serves it, syncing the log
--   transfer.lua PORT ACCOUNTS IN_FLIGHT SECONDS   calls it, and prints the rate
local address, accounts = '127.0.0.1:' .. arg[1], tonumber(arg[2])

local function serve()
  box.cfg { wal_mode = 'fsync', memtx_memory = 2 ^ 30, net_msg_max = 4096, readahead = 2 ^ 20 }
  local balances = box.schema.space.create('balances')
  balances:create_index('id', { type = 'hash' })
  for first = 1, accounts, 1000 do
    box.begin()
    for id = first, math.min(first + 999, accounts) do balances:insert { id, 1000 } end
    box.commit()
  end
  rawset(_G, 'transfer', function(from, to)
    box.begin()
    if balances:get(from)[2] >= 1 then
      balances:update(from, { { '-', 2, 1 } })
      balances:update(to, { { '+', 2, 1 } })
    end
    box.commit()
  end)
  box.schema.user.grant('guest', 'read,write', 'space', 'balances')
  box.schema.func.create('transfer')
  box.schema.user.grant('guest', 'execute', 'function', 'transfer')
  box.cfg { listen = address }
end

local function call(in_flight, seconds)
  local fiber = require('fiber')
  local connection = require('net.box').connect(address)
  local done = 0
  for _ = 1, in_flight do
    fiber.create(function()
      while true do
        connection:call('transfer', { math.random(accounts), math.random(accounts) })
        done = done + 1
      end
    end)
  end
  fiber.sleep(seconds)
  print(done / seconds .. ' transfers a second')
  os.exit(done > 0 and 0 or 1)
end

if arg[3] then call(tonumber(arg[3]), tonumber(arg[4])) else serve() end
