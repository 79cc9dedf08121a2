-- Every change to a job, each one atomic. ARGV[1] names the function and the rest are its arguments.
--
--   tg:job:ID              hash    the record, with its result as JSON
--   tg:body:ID             string  the request: see bodies.py
--   tg:jobs:OWNER:STATUS   zset    ids by the microsecond of their creation
--   tg:key:OWNER:DIGEST    string  the id that an idempotency key made
--   tg:verdict:ID          list    what a worker made of a previewed body, until the API reads it
--   tg:leases              zset    running ids by the second when their lease ends
--   tg:stats               hash    counts for the metrics
--   tg:events              channel the id and status of each job that changes
--   rq:job:ID              hash    the RQ job, kept until ours ends so that it can be queued again
--
-- Redis does not undo a script that fails half way. So a job is always put in its next place (a queue, a list of taken
-- jobs, the leases, or an end) before it leaves the last, from where the sweep would move it on.

local NEW, LONG, SHARDS = 'tailgauge', 'tailgauge-long', 'tailgauge-shards'
local LEASES, STATS, WORKERS = 'tg:leases', 'tg:stats', 'rq:workers:' .. NEW

local refusal = unfit()
if refusal then return refusal end

local time = call('TIME')
local now = tonumber(time[1]) + time[2] / 1e6
local stamp = time[1] .. string.format('%06d', time[2])

local function record(id) return 'tg:job:' .. id end
local function index(owner, status) return 'tg:jobs:' .. owner .. ':' .. status end
local function queue(name) return 'rq:queue:' .. name end
local function taken(name) return queue(name) .. ':intermediate' end
local function field(id, name) return call('HGET', record(id), name) end
local function unfinished(status) return status == 'queued' or status == 'running' end
local function claimable(id) return field(id, 'status') == 'queued' and not field(id, 'lease') end
local function holds(id, lease) return field(id, 'lease') == lease and unfinished(field(id, 'status')) end

local function keep_for(key, milliseconds)
  if call('PTTL', key) < tonumber(milliseconds) then call('PEXPIRE', key, milliseconds) end
end

-- A user may have no channels. Waiting requests then look for themselves.
local function tell(id, status) redis.pcall('PUBLISH', 'tg:events', id .. ' ' .. status) end

-- Further fields and values are written with the status.
local function set_status(id, status, ...)
  local owner, old, created = unpack(call('HMGET', record(id), 'owner', 'status', 'created_at'))
  call('ZADD', index(owner, status), created, id)
  call('HSET', record(id), 'status', status, ...)
  if old ~= status then call('ZREM', index(owner, old), id) end
  tell(id, status)
end

local function release(id)
  call('HDEL', record(id), 'lease')
  call('ZREM', LEASES, id)
end

local function requeue(id, name, push)
  call('HSET', 'rq:job:' .. id, 'origin', name)
  call(push, queue(name), id)
  set_status(id, 'queued', 'progress', 0)
  call('HDEL', record(id), 'started_at')
  release(id)
end

-- Durations are counted under the power of two at or above them.
local function observe(name, from, to)
  local seconds = math.max((to - from) / 1e6, 0)
  call('HINCRBY', STATS, name .. ':' .. math.ceil(math.log(math.max(seconds, 1e-6)) / math.log(2)), 1)
  call('HINCRBYFLOAT', STATS, name .. ':sum', string.format('%.6f', seconds))
end

local function finish(id, status, ...)
  local owner, old, created, started, retention, key =
    unpack(call('HMGET', record(id), 'owner', 'status', 'created_at', 'started_at', 'retention_ms', 'key'))
  set_status(id, status, 'finished_at', stamp, ...)
  release(id)
  if old == 'queued' then
    for _, name in ipairs({ NEW, LONG }) do call('LREM', queue(name), 0, id) end
  end
  call('DEL', 'rq:job:' .. id)
  call('HINCRBY', STATS, status, 1)
  if started then
    observe('wait', created, started)
    observe('run', started, stamp)
  end
  for _, name in ipairs({ record(id), 'tg:body:' .. id, key or nil }) do call('PEXPIRE', name, retention) end
  for _, name in ipairs({ index(owner, status), STATS, 'rq:queues' }) do keep_for(name, retention) end
  for _, oldest in ipairs(call('ZRANGE', index(owner, status), 0, 2)) do
    if call('EXISTS', record(oldest)) == 0 then call('ZREM', index(owner, status), oldest) end
  end
end

local function recover(id, most_crashes, error)
  if not unfinished(field(id, 'status')) then return release(id) end
  call('HINCRBY', STATS, 'lost', 1)
  if call('HINCRBY', record(id), 'crashes', 1) < tonumber(most_crashes) then return requeue(id, NEW, 'LPUSH') end
  finish(id, 'failed', 'error', error)
end

local function leased_to(prefix)
  local ids = {}
  for _, id in ipairs(call('ZRANGE', LEASES, 0, -1)) do
    if (field(id, 'lease') or ''):sub(1, #prefix) == prefix then ids[#ids + 1] = id end
  end
  return ids
end

local ROSTERS = { 'rq:workers', 'rq:workers:' .. LONG, 'rq:workers:' .. SHARDS, WORKERS }

local function forget_worker(key)
  call('DEL', key)
  for _, roster in ipairs(ROSTERS) do call('SREM', roster, key) end
end

local function waiting() return call('LLEN', queue(NEW)) + call('LLEN', queue(LONG)) end
local function room_for(body) return has_room(#body, waiting() + call('ZCARD', LEASES) + 1) end

local F = {}

-- Fails unless Redis would take a write.
function F.check() end

-- For the API

-- Lets an idle worker check a body for the API. There is no job until `submit`.
function F.preview(id, seconds, body, ...)
  if waiting() > 0 or call('ZCARD', LEASES) >= call('SCARD', WORKERS) or not room_for(body) then return 0 end
  call('SET', 'tg:body:' .. id, body, 'EX', seconds)
  call('HSET', 'rq:job:' .. id, ...)
  call('EXPIRE', 'rq:job:' .. id, seconds)
  call('RPUSH', queue(NEW), id)
  return 1
end

function F.is_taken(id)
  return call('LPOS', taken(NEW), id) and 1 or 0
end

function F.withdraw(id)
  if call('EXISTS', record(id)) == 1 then return end
  call('DEL', 'tg:body:' .. id, 'rq:job:' .. id, 'tg:verdict:' .. id)
  call('LREM', queue(NEW), 1, id)
end

-- An empty body stands for the one that `preview` stored.
function F.submit(id, owner, key, fingerprint, most_waiting, body, fields, ...)
  local previewed = body == ''
  if previewed then
    call('LREM', queue(NEW), 1, id)
    call('DEL', 'tg:verdict:' .. id)
  end
  local earlier = key ~= '' and call('GET', key)
  if earlier and call('EXISTS', record(earlier)) == 1 then
    if field(earlier, 'fingerprint') ~= fingerprint then return { 'conflict' } end
    return { 'replayed', call('HGETALL', record(earlier)) }
  end
  if waiting() >= tonumber(most_waiting) then return { 'full' } end
  if not previewed then
    if not room_for(body) then return redis.error_reply('OOM the rest of maxmemory is kept for accepted jobs') end
    call('SET', 'tg:body:' .. id, body)
  elseif call('PERSIST', 'tg:body:' .. id) == 0 then
    return { 'expired' }
  end
  call('HSET', 'rq:job:' .. id, ...)
  call('PERSIST', 'rq:job:' .. id)
  call('SADD', 'rq:queues', queue(NEW), queue(LONG), queue(SHARDS))
  if not (previewed and F.is_taken(id) == 1) then call('RPUSH', queue(NEW), id) end
  call('ZADD', index(owner, 'queued'), stamp, id)
  call('HSET', record(id), 'id', id, 'owner', owner, 'status', 'queued', 'created_at', stamp,
    unpack(cjson.decode(fields)))
  if key ~= '' then
    call('HSET', record(id), 'key', key, 'fingerprint', fingerprint)
    call('SET', key, id)
  end
  return { 'created', call('HGETALL', record(id)) }
end

function F.cancel(id, owner)
  if field(id, 'owner') ~= owner then return {} end
  if unfinished(field(id, 'status')) then finish(id, 'canceled') end
  return call('HGETALL', record(id))
end

function F.delete(id, owner)
  if #F.cancel(id, owner) == 0 then return 0 end
  call('ZREM', index(owner, field(id, 'status')), id)
  call('DEL', record(id), 'tg:body:' .. id, field(id, 'key') or record(id))
  return 1
end

-- The newest `count` jobs of each status that were created before `before`: the caller merges them.
function F.list(owner, before, count, names, ...)
  local rows, wanted = {}, cjson.decode(names)
  for _, status in ipairs({ ... }) do
    local found, ids = 0, nil
    repeat
      ids = call('ZREVRANGEBYSCORE', index(owner, status), '(' .. before, '-inf', 'LIMIT', found, count - found)
      for _, id in ipairs(ids) do
        local row = call('HMGET', record(id), unpack(wanted))
        if row[1] then
          rows[#rows + 1], found = row, found + 1
        else
          call('ZREM', index(owner, status), id)
        end
      end
    until #ids == 0 or found == tonumber(count)
  end
  return rows
end

function F.load()
  return { waiting(), call('ZCARD', LEASES), call('SCARD', WORKERS), room_for(''), call('HGETALL', STATS) }
end

-- For workers

-- Keeps a worker in RQ's lists, also on a Redis that has lost it. Returns the number of workers.
function F.announce(key, seconds, ...)
  call('HSET', key, ...)
  call('EXPIRE', key, seconds)
  for _, roster in ipairs(ROSTERS) do call('SADD', roster, key) end
  return call('SCARD', WORKERS)
end

F.retire = forget_worker

-- As RQ takes a job, which a full Redis does not let it do.
function F.take(name)
  return call('LMOVE', queue(name), taken(name), 'LEFT', 'RIGHT')
end

function F.give_verdict(id, verdict)
  local left = call('PTTL', 'tg:body:' .. id)
  if left <= 0 or call('EXISTS', record(id)) == 1 then return end
  call('RPUSH', 'tg:verdict:' .. id, verdict)
  call('PEXPIRE', 'tg:verdict:' .. id, left)
end

local function lease_out(id, lease, seconds, trial, most_crashes)
  local crashes, format, simulation = unpack(call('HMGET', record(id), 'crashes', 'format', 'simulation'))
  local last_chance = (tonumber(crashes) or 0) + 1 >= tonumber(most_crashes)
  if trial == '1' and last_chance then return requeue(id, LONG, 'LPUSH') end
  call('ZADD', LEASES, now + seconds, id)
  call('HSET', record(id), 'lease', lease, 'started_at', stamp)
  if trial ~= '1' then set_status(id, 'running') end
  return { format, simulation, last_chance and 1 or 0, call('ZCARD', LEASES) + waiting() }
end

-- A patient worker keeps its hold on a preview, and asks again.
function F.claim(id, from, lease, seconds, trial, most_crashes, patient)
  if patient == '1' and not field(id, 'status') and call('EXISTS', 'tg:body:' .. id) == 1 then return 'preview' end
  local terms = claimable(id) and lease_out(id, lease, seconds, trial, most_crashes)
  call('LREM', taken(from), 1, id)
  return terms
end

function F.renew(id, lease, seconds, progress)
  if not holds(id, lease) then return 0 end
  call('ZADD', LEASES, now + seconds, id)
  if field(id, 'status') == 'running' and field(id, 'progress') ~= progress then
    call('HSET', record(id), 'progress', progress)
    tell(id, 'running')
  end
  return 1
end

-- For a worker that is too busy to renew: see deputy.py.
function F.vouch(worker, seconds)
  call('EXPIRE', 'rq:worker:' .. worker, seconds)
  for _, id in ipairs(leased_to(worker .. '/')) do call('ZADD', LEASES, now + seconds, id) end
end

function F.finish(id, lease, status, ...)
  if not holds(id, lease) then return 0 end
  finish(id, status, ...)
  return 1
end

function F.hand_back(id, lease, long)
  if not holds(id, lease) then return 0 end
  if long == '1' then requeue(id, LONG, 'RPUSH') else requeue(id, NEW, 'LPUSH') end
  return 1
end

-- For whoever sweeps up after dead workers

function F.sweep(most_crashes, error)
  local lost = call('ZRANGEBYSCORE', LEASES, '-inf', now)
  for _, id in ipairs(lost) do recover(id, most_crashes, error) end
  for _, key in ipairs(call('SMEMBERS', WORKERS)) do
    if call('EXISTS', key) == 0 then forget_worker(key) end
  end
  call('DEL', taken(SHARDS))
  return { lost, call('LRANGE', taken(NEW), 0, -1), call('LRANGE', taken(LONG), 0, -1) }
end

function F.put_back(id)
  for _, name in ipairs({ NEW, LONG }) do
    if call('LPOS', taken(name), id) then
      if claimable(id) then requeue(id, NEW, 'LPUSH') end
      call('LREM', taken(name), 0, id)
    end
  end
end

-- Queues the jobs of one owner's index that are in no queue.
function F.rescue(queued)
  local placed, strays = {}, {}
  for _, list in ipairs({ queue(NEW), queue(LONG), taken(NEW), taken(LONG) }) do
    for _, id in ipairs(call('LRANGE', list, 0, -1)) do placed[id] = true end
  end
  for _, id in ipairs(call('ZRANGE', queued, 0, -1)) do
    if not placed[id] and claimable(id) then
      requeue(id, NEW, 'RPUSH')
      strays[#strays + 1] = id
    end
  end
  return strays
end

function F.bury(prefix, most_crashes, error)
  local lost = leased_to(prefix)
  for _, id in ipairs(lost) do recover(id, most_crashes, error) end
  for _, key in ipairs(call('SMEMBERS', WORKERS)) do
    if key:find('rq:worker:' .. prefix, 1, true) == 1 then forget_worker(key) end
  end
  return lost
end

-- These only read, or bring a new body, which a full Redis is to refuse.
local UNFORCED = { list = true, is_taken = true, preview = true, submit = true }
if not UNFORCED[ARGV[1]] then begin_writing() end
return F[ARGV[1]](unpack(ARGV, 2))
